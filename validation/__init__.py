"""Evidence against closed forms and published values: `./dev python -m validation`."""
