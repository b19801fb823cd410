"""The quickest trip on foot and by public transport, and who rides what."""
