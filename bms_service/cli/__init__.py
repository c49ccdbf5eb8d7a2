"""Arguments in, text and plots out."""
