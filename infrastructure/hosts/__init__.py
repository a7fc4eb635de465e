"""The application's own transactions, which a store can join."""
