"""What a person on call should open: each user's evidence, added up over days, against a budget of false alerts."""
