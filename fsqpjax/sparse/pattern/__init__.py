"""Finding the pattern of a problem's derivatives, and those derivatives by colouring."""
