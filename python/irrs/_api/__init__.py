"""The public classes and solver functions, which delegate to the layers below them."""
