"""Webhooks: subscribing, and sending."""
