"""Finding the batteries in a broker's traffic, and the sources that read them."""
