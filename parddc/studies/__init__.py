"""What the scripts in analysis/ do. Nothing here is part of the public interface."""
