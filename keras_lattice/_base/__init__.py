"""What every layer and model of this library is built on."""
