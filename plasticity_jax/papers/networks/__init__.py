"""The report `networks`: do the standard networks and the newer rules learn what they should?"""
