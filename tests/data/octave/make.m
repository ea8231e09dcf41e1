% Writes the files beside it. Each holds one frame in several forms, among things that are no frame.
Y = reshape((1:48) + 1i * (48:-1:1), 4, 3, 2, 2) / 8;
S = reshape(mod(1:40, 7) - 1i * mod(1:40, 3), 4, 5, 2);
for n = 1:2
  for p = 1:2
    nested{n}{p} = Y(:, :, p, n);
    table{p, n} = Y(:, :, p, n);
  end
  frames(n).heard = Y(:, :, :, n);
  frames(n).label = "a frame";
end
setup.inner.heard = Y;
sparse_pilots = sparse(S(:, :, 1));
diagonal = eye(4, 5);
small = int8(real(S));
mask = sparse(logical([1 0 0 1 0]'));
H = [];
note = "# name: Y\n# type: scalar\n3";
steps = 1:4;
save_header_format_string("# Created by Octave");
save -hdf5 hdf5.mat
save -v7 v7.mat
shift = @(x) x + Y;
places = find([1 0 1]);
save text.mat
save -binary binary.mat S
save -v4 v4.mat sparse_pilots note diagonal
labels = ["ab"; "cd"];
save -v6 v6.mat Y S labels
