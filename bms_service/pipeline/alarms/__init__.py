"""What each alarm means, and when it is raised."""
