"""ASTERIX from radars (CAT048, CAT034) and ADS-B stations (CAT021), as batches. libasterix loads on first use."""
