"""Hessians, and approximations of them, behind one interface."""
