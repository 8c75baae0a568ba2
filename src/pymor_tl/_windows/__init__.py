"""What a time interval and a frequency band each know."""
