"""What the backends that run in real time share: their process, links and hosts."""
