"""Long runs that use lodlearn as a user would. Start them from the checkout: python -m scripts.NAME."""
