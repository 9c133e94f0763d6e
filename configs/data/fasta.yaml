kind: fasta
