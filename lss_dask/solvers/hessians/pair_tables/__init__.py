"""The exact, sparse Hessian of a model with id columns, held as pair tables."""
