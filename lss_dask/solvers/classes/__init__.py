"""Many classes on dense columns, where no Hessian can be formed: L-BFGS on the driver's rows."""
