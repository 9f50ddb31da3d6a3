export interface Product {
  sku: string;
  name: string;
  cents: number;
}

export const PRODUCTS: Product[] = [
  { sku: 'sencha', name: 'Sencha', cents: 850 },
  { sku: 'assam', name: 'Assam', cents: 620 },
  { sku: 'oolong', name: 'Oolong', cents: 1140 },
];
