"""The offline bound and the online rules for service migration. docs/hindsight.md derives the bound."""
