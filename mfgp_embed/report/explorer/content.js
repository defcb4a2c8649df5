// What page.py put in the page. A design is an array of the inputs' values, with each label as its position.

const read = (id) => JSON.parse(document.getElementById(id).textContent);

export const packed = read("packed");
export const { inputs, typical, conditions, levels, runs, outputs } = read("content");
export const top = levels.length - 1;

export const titleOf = ({ name, unit }) => (unit ? `${name} [${unit}]` : name);

for (const output of outputs) {
  const [least, greatest] = d3.extent(output.y.flat());
  output.spread = greatest - least;
  output.order = output.positions && d3.sort(output.positions.keys(), (k) => output.positions[k]);
}
