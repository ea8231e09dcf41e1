"""Packets and unsourced access: from the pilots to delivered bits."""
