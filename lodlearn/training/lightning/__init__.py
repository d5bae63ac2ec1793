"""The Lightning module and what runs it. Nothing else in the package imports Lightning."""
