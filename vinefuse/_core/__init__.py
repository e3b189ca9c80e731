"""What every model needs: reading input, immutable values, records and executors."""
