"""What parddc is measured against. None of this is part of the package."""
