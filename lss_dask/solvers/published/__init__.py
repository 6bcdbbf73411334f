"""The algorithms of the two papers, as printed. The default solver uses none of them."""
