"""The one fault model, which directives, fixtures and the command line all build."""
