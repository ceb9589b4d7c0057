"""What people tell the product: rules for flags to ignore, and verdicts on past flags."""
