"""`safe-gym fit`: settings estimated from a log. Nothing here is a proof."""
