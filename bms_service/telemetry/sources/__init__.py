"""Other bridges' messages, mapped to samples."""
