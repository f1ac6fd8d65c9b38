"""The outcome's distribution under a policy."""
