"""Events and state to JSON and back, and fingerprints of the code that reads them."""
