"""Looking at traffic or a file to check or write a configuration."""
