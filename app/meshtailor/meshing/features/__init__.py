"""The jumps, kinks and narrow peaks of expressions: finding them, and making a mesh follow them."""
