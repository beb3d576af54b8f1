"""Users' radar images: from whatever was delivered to one `ImageStack` of dates and polarizations."""
