"""Covariant Lyapunov vectors. covariant.py has the public function, and describes the method."""
