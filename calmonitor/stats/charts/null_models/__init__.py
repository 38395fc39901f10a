"""What an outcome's chance is in a healthy stream: exactly the forecast, or a forecast with estimation error."""
