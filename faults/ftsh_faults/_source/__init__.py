"""Reading the scripts under test, to say where a call was made and what stands around it."""
