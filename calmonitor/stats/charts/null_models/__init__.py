"""An outcome's chance in a healthy stream: the forecast, and allowances for its error, dependence and rounding."""
