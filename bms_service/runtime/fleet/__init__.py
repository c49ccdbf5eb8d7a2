"""The pipeline on Kafka. Only `settings` can be imported without the extra `fleet`."""
