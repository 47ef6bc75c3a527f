"""Views of events for people: the HTML timeline."""
