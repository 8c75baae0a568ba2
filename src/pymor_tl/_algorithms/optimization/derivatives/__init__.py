"""The gradient and the Hessian of the error after variable projection, and the steps that they propose."""
