"""Series strings and banks of them."""
