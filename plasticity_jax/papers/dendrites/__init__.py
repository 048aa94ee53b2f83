"""The report `dendrites`: do claims about dendritic plasticity hold on a simulated tree?"""
