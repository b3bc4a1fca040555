"""The studies of Guinness (2018), through the public interface."""
