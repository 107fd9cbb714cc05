"""The objectives of a fit, their hand-written gradients, and the searches over them."""
