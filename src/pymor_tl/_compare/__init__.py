"""Tables and plots that set reductors side by side."""
