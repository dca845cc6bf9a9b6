"""Which runner this is, what each gets wrong, and every use of Beam's private interfaces."""
