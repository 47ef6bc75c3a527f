"""Virtual time: who waits for what, and when the clock may jump."""
