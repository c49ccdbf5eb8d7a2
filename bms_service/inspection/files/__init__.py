"""Tables and recordings, read in bounded memory."""
