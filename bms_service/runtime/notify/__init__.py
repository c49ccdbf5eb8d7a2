"""Messages to the owner, through Apprise."""
