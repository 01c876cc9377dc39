"""The ways of holding data out that a user can name. Groups are asked for by giving them."""

SCHEMES = ("gaps", "random", "blocks", "one-out")
