"""One reader module for each family of products. `io.read.formats` registers them."""
