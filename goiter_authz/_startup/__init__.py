"""What ``AppConfig.ready()`` connects, once the models are loaded."""
