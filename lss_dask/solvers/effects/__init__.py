"""Categories of many levels: Newton's method on their exact, sparse Hessian."""
