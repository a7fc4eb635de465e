"""Memberships, their invitations, and the targets that they are for."""
