"""Changes that many users share: a renamed action, a column gone null, an item that many suddenly like."""
