"""What a battery can still give and take, between two voltage limits."""
