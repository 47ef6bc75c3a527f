- id: ftsh-check
  name: check ftsh syntax
  description: Parses each .ftsh file, and runs nothing.
  entry: ftsh --check --
  language: python
  files: \.ftsh$
